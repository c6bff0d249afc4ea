"""A live page, as a client of the protocol. Needs the extra `view`.

The page is the JavaScript modules in `static/`, with no build step and no library. It draws
everything, and keeps what its owner is editing. This package passes its goals and requests on to
the broker, and holds what must outlast a page: the running goals, a stop, and the recent events.
"""
