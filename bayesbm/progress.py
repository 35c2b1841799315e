"""Progress messages. The command line shows them; in Python, enable the `bayesbm` logger."""

import logging

LOGGER = logging.getLogger("bayesbm")
announce = LOGGER.info
