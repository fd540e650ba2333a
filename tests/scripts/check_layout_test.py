"""Runs scripts/check_layout.py on small trees."""

import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "check_layout.py"


def check(files: dict[str, str]) -> tuple[int, str]:
    """Returns the exit status and the standard error."""
    with tempfile.TemporaryDirectory() as root:
        for name, text in files.items():
            path = Path(root, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        done = subprocess.run([sys.executable, str(SCRIPT), root], capture_output=True, text=True)
        return done.returncode, done.stderr


def chain(*names: str) -> dict[str, str]:
    """Files of which each includes the next."""
    return {name: f'#include "{header}"\n' for name, header in zip(names, names[1:])} | {
        names[-1]: "#include <vector>\n"}


class LayoutTest(unittest.TestCase):
    def assert_refused(self, files: dict[str, str], text: str) -> None:
        status, errors = check(files)
        self.assertEqual(status, 1)
        self.assertIn(text, errors)

    def test_includes_may_point_downward(self) -> None:
        files = chain("tests/a.h", "nbd/tools/cli/a.h", "nbd/server/a.h", "store/a.h",
                      "iouring/a.h")
        files |= chain("nbd/tools/b.h", "nbd/client/a.h", "nbd/protocol/a.h", "store/chunk/a.h")
        self.assertEqual(check(files), (0, ""))

    def test_an_include_upward_or_across_is_refused(self) -> None:
        for source, header in (("iouring/a.h", "store/api/a.h"),
                               ("store/a.h", "nbd/protocol/a.h"),
                               ("nbd/protocol/a.h", "nbd/server/a.h"),
                               ("nbd/protocol/a.h", "store/store.h"),
                               ("nbd/server/host/a.h", "nbd/client/a.h"),
                               ("nbd/server/a.h", "nbd/tools/a.h"),
                               ("nbd/client/a.h", "nbd/server/a.h"),
                               ("nbd/client/cache/a.h", "store/format/a.h"),
                               ("nbd/tools/a.h", "tests/support/a.h")):
            with self.subTest(source=source, header=header):
                self.assert_refused(chain(source, header), f"{source}:1: includes {header}, but")

    def test_the_spelling_of_an_include_does_not_hide_it(self) -> None:
        header = "nbd/client/include/varve/a.h"
        for line in (f"#  include <{header}>", '#include "varve/a.h"',
                     '#include "../client/include/varve/a.h"'):
            with self.subTest(line=line):
                self.assert_refused({"nbd/server/a.cpp": f"\n{line}\n", header: ""},
                                    f"nbd/server/a.cpp:2: includes {header}, but")

    def test_two_folders_that_include_each_other_are_refused(self) -> None:
        self.assert_refused(chain("store/a.h", "store/engine/a.h", "store/b.h"), "each other")

    def test_a_longer_cycle_is_shown_step_by_step(self) -> None:
        names = ("store/a/1.h", "store/b/1.h", "store/c/1.h", "store/a/2.h")
        for source, header in zip(names, names[1:]):
            self.assert_refused(chain(*names), f"{source}:1: includes {header}\n")

    def test_a_source_outside_the_four_wings_is_refused(self) -> None:
        self.assert_refused({"nbd/other/a.cpp": ""}, "nbd/other/a.cpp: is in none of")

    def test_a_folder_without_sources_is_wrong_usage(self) -> None:
        self.assertEqual(check({"README.md": ""})[0], 2)


if __name__ == "__main__":
    unittest.main()
