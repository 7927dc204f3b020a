"""A web application that makes its client at import, and uses it there too."""

import os

from fides_bft import kv

KEY = os.environ["COUNTER_KEY"]
db = kv.Client(os.environ["COUNTER_CLUSTER"], timeout=60)
db.put(KEY, "0")


def application(environ, start_response):
    body = b"%d %d" % (db.incr(KEY), os.getpid())
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]
