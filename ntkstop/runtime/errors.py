"""Our own errors. Each names its cause and the remedy, and is of the built-in kind that fits."""


class NtkstopError(Exception):
    pass


class InputError(NtkstopError, ValueError):
    pass


class InputTypeError(NtkstopError, TypeError):
    pass


class TooLargeError(NtkstopError, MemoryError):
    pass


class NumericalError(NtkstopError, FloatingPointError):
    pass
