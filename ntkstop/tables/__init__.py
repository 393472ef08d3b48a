"""From a file as people save it to standardized numbers: bytes → cells → columns → table."""
