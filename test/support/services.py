"""Service calls that survive the discovery of a new client."""

import time

from rcl_interfaces.srv import ListParameters


def call(node, executor, service, kind, **request):
    """Send the request exactly once, when its answer can arrive.

    DDS drops an answer to a client that the server has not discovered yet
    (github.com/ros2/rmw_fastrtps/issues/842). Clients are discovered in order, so an answer to a
    later, harmless one shows that this one is known.
    """
    client = node.create_client(kind, service)
    probe = node.create_client(ListParameters, service.rpartition("/")[0] + "/list_parameters")

    def ask(client, request, timeout_s):
        assert client.wait_for_service(60), f"nobody offers {client.srv_name}"
        future = client.call_async(request)
        executor.spin_until_future_complete(future, timeout_s)
        return future.result()

    deadline_s = time.monotonic() + 60
    while ask(probe, ListParameters.Request(), 1.0) is None:
        assert time.monotonic() < deadline_s, f"the node behind {service} does not answer"
    response = ask(client, kind.Request(**request), 60)
    assert response is not None, f"{service} did not answer"
    return response
