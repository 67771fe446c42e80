"""Reads a TOML file as people save it."""

import json
import tomllib
from difflib import get_close_matches
from typing import Any, NoReturn

import blockmvn as bm


def load(path: str) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            data = file.read(2**24)
        utf16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = data.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
        config = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
        if "\ufffd" in str(config):  # a comment may be in any code page
            raise UnicodeError
        return config
    except OSError as error:
        raise bm.BlockMVNError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise bm.BlockMVNError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise bm.BlockMVNError(f"{path} is not valid TOML: {error}.") from None


def refuse_unknown(what: str, name: str, known: list[str], where: str) -> NoReturn:
    close = get_close_matches(name, known, 1)
    hint = f"Did you mean {close[0]}?" if close else f"Known: {', '.join(known)}."
    raise bm.BlockMVNError(f"{where}: unknown {what} {json.dumps(name)}. {hint}")
