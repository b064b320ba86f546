"""`python -m prb_net_ros` is `prb-net`."""

from prb_net_ros.cli.main import main

main()
