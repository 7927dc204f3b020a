"""`python -m tests.released.recording NEW-FOLDER`: pin what today's code sends, stores and replies.

It writes `formats.txt`, `digests.txt` and the transcript, which come out the same each time. Run it
at a release, for later versions to be tested against. Its scenarios are of protocol version 1.

The files in `tests/released` are those of 0.1.0, and never change. The recorder of commit 2db1536
wrote them, running on that release's code, whose names it used.
"""
