class Preview:
    def __init__(self, *a):
        pass

    announce = poll = close = lambda *a: None
