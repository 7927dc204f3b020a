"""Reading and writing files as the commands do, with no cluster."""

import io

from fides_bft.kv.import_export import formats, importing, lines
from fides_bft.kv.import_export.rows import Names
from fides_bft.kv.import_export.spool import Spool


def read(data, form=None, names=(), encoding=None):
    """The pairs that an import would write, and its notices."""
    notices = []
    file = io.BytesIO(data.encode() if isinstance(data, str) else data)
    text = lines.read(file, encoding, notices.append, lambda done: None)
    with Spool() as spool:
        rows = formats.read(text, form, Names(*names), notices.append)
        importing.gather(rows, spool, notices.append)
        return dict(spool), notices


def written(pairs, form, names=()):
    return b"".join(formats.write(sorted(pairs.items()), form, Names(*names)))


def encoded(pairs):
    return {key.encode(): value.encode() for key, value in pairs.items()}
