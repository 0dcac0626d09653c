"""Hard limits. Each is checked before the memory that it guards is allocated."""

from gkr_hnd.crypto.errors import BadInput

MAX_TOKENS = 16_384
MAX_SEGMENT_ROWS = 1024
MAX_WIDTH = 65_536  # d and d_ff
MAX_HEADS = 256
MAX_BLOCKS = 256
MAX_VOCABULARY = 1 << 19
MAX_STOPS, MAX_STOP_LENGTH = 16, 256  # stop strings, and the characters of one
MAX_EVALUATORS = 8  # per block
MAX_FIELD_ENTRIES = 1 << 22  # in the matrix products of one block of the field relation
FRACTION_BITS = range(8, 25)

MAX_STAGES = MAX_BLOCKS + 2
MAX_MESSAGE_BYTES = 8 << 20
MAX_ARGUMENT_BYTES = 4 << 20
MAX_REQUEST_BYTES = 1 << 20
MAX_BLOB_BYTES = 2 << 30
MAX_RECEIPT_BYTES = 64 << 20
MAX_REGISTRATION_BYTES = 256 << 20
MAX_TOKENIZER_BYTES = 64 << 20
MAX_PROMPT_BYTES = 1 << 20
MAX_OPEN_JOBS = 10_000  # per client


def require(what: str, value: int, limit: int) -> None:
    if value > limit:
        raise BadInput(f"{what} is {value:,}, and the limit is {limit:,}")
