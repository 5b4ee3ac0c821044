"""Sizes beyond which input is refused at once. docs/formats.md lists them."""

MAX_CHANNELS = 2048
MAX_SAMPLES = 2**44
MAX_BLOCKS = 50_000_000
MAX_FFT_SIZE = 2**20
# Bins × channels², the entries of one block's covariances.
MAX_COVARIANCE_ENTRIES = 2**24
MAX_TRIAL_BYTES = 2**20
# Side tables, StationXML, SigMF metadata, and anything else that is parsed whole.
MAX_TEXT_BYTES = 2**28
# Chunks or variables in one file, and separate runs of samples in one recording.
MAX_PARTS = 200_000
# One compressed variable or chunk, unpacked.
MAX_UNPACKED_BYTES = 2**33
MAX_CHUNK_BYTES = 2**30
