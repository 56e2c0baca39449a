"""What input may ask of us. Each limit is far above real use, and is checked before memory is taken."""

MAX_SCAN_POINTS = 10_000_000
MAX_FILE_POINTS = 500_000_000
MAX_IMAGE_PIXELS = 64_000_000
MAX_RANGE_M = 10_000.0
"""Of a LiDAR return from its sensor."""
MAX_COORDINATE_M = 1e8
"""Of a pose or a map point: room for UTM and Earth-centred coordinates."""
MAX_STAMP_NS = 2**62
MAX_CHUNK_BYTES = 2**30
"""Of one chunk or message of a bag, unpacked."""
MAX_TEXT_BYTES = 2**30
MAX_YAML_BYTES = 2**22
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 1_000_000
"""With every alias expanded."""
