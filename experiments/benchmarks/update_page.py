"""Run the benchmarks, or those named, and put what they print into docs/benchmarks.md."""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGE = HERE.parents[1] / "docs" / "benchmarks.md"


def replace_section(name, output):
    body = output.strip() if "\n|" in f"\n{output}" else f"```\n{output.strip()}\n```"
    before, rest = PAGE.read_text(encoding="utf-8").split(f"<!-- {name} -->\n")
    after = rest.partition("<!-- end -->")[2]
    PAGE.write_text(f"{before}<!-- {name} -->\n\n{body}\n\n<!-- end -->{after}", encoding="utf-8")


def main(wanted):
    names = [
        name for name in re.findall(r"<!-- (\w+) -->", PAGE.read_text(encoding="utf-8")) if name != "end"
    ]
    if unknown := set(wanted) - set(names):
        sys.exit(f"There is no benchmark {min(unknown)}. Choose from: {', '.join(names)}.")
    failed = []
    for name in wanted or names:
        result = subprocess.run([sys.executable, HERE / f"{name}.py"], stdout=subprocess.PIPE, text=True)
        print(result.stdout, flush=True)
        if result.stdout:  # A missed target is a result too.
            replace_section(name, result.stdout)
        if result.returncode:
            failed.append(name)
    if failed:
        sys.exit(f"Failed, or missed a target: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
