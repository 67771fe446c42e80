"""Consoles and pipes whose encoding lacks Σ or ×."""

import codecs
import sys
import unicodedata

_SPELLED = {
    "Σ": "Sigma",
    "×": "x",
    "ᵀ": "^T",
    "ᴴ": "^H",
    "−": "-",
    "⁻": "^-",
    "≤": "<=",
    "≥": ">=",
    "√": "sqrt",
    "⊗": "(x)",
    "ν": "nu",
    "β": "beta",
    "λ": "lambda",
    "ε": "eps",
}


def _spelled(character: str) -> str:
    plain = unicodedata.normalize("NFKC", character)
    escaped = character.encode("ascii", "backslashreplace").decode()
    return _SPELLED.get(character, plain if plain.isascii() else escaped)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def spell_out() -> None:
    """What the streams cannot encode is spelled in ASCII, in place of an error."""
    codecs.register_error("blockmvn", _spell)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="blockmvn")
