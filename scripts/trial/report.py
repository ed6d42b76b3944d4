"""The trial's rows: on the screen, and in two files that are whole after each one."""

import json
import threading
from pathlib import Path

_COLUMNS = {  # and their formats
    "check": {"solved": ".1%", "other statuses": "", "objective error": "", "gradient error": ""},
    "speed": {"microseconds": ",.1f", "compiling": ".1f", "solved": ".1%"},
}
_TITLES = {
    "check": "Answers, against this machine's CPU. An error is the worst member's, and is relative.",
    "speed": "Speed, in microseconds for each member. Compiling is in seconds, and reuses what the checks compiled.",
}


class Report:
    def __init__(self, stem: Path, machine: str) -> None:
        self.rows: list[dict] = []
        self._stem = stem
        self._machine = machine
        self._lock = threading.Lock()
        Path(f"{stem}.md").write_text("")
        self._write(machine)

    def add(self, row: dict) -> None:
        columns = dict.fromkeys(("case", "precision", "members", "solver"), "") | _COLUMNS[row["kind"]]
        columns["outcome"] = ""
        cells = [format(row[name], style) if name in row else "" for name, style in columns.items()]
        with self._lock:
            if not self.rows or self.rows[-1]["kind"] != row["kind"]:
                self._write(f"\n{_TITLES[row['kind']]}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
            self.rows.append(row)
            self._write(f"| {' | '.join(cell.replace('|', '/') for cell in cells)} |")

    def _write(self, text: str) -> None:
        print(text, flush=True)
        with open(f"{self._stem}.md", "a", encoding="utf-8") as file:
            print(text, file=file)
        Path(f"{self._stem}.json").write_text(json.dumps({"machine": self._machine, "rows": self.rows}, indent=1))
