"""The command line: parse the call, run the library, and print."""

import time

# When the program began, which is before any slow package is loaded.
START = time.monotonic()
