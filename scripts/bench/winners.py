"""The choices that won the last search, which winners.json records."""

import json
from pathlib import Path
from typing import Any

_FILE = Path(__file__).with_name("winners.json")


def recorded(row: str, side: str) -> Any:
    return json.loads(_FILE.read_text()).get(f"{row} {side}")


def record(row: str, side: str, choice: Any) -> None:
    winners = json.loads(_FILE.read_text()) | {f"{row} {side}": choice}
    lines = [f"  {json.dumps(key)}: {json.dumps(winners[key])}" for key in sorted(winners)]
    _FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
