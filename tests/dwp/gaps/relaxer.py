"""A stand-in atmosphere code for the tests: `relaxer.py START RESULT TEFF LOGG LOG`.

It moves the temperatures towards a grey law in a fixed number of iterations, so whether it converges
depends on its starting model. It crashes, hangs or writes rubbish at three chosen nodes.
"""

import os
import signal
import sys
import time
from pathlib import Path


def grey(teff, logg, layer):
    return teff * (1 + 0.05 * layer) * (1 + 0.03 * (teff / 1000 - 5) ** 4 + 0.02 * (logg - 3) ** 4)


def main(start, result, teff, logg, log):
    teff, logg = float(teff), float(logg)
    with Path(log).open("a") as file:
        file.write(f"{teff} {logg}\n")
    if (teff, logg) == (6000, 2.4):
        os.kill(os.getpid(), signal.SIGKILL)
    if (teff, logg) == (6000, 3.6):
        time.sleep(600)
    lines = Path(start).read_text().splitlines()
    first = next(i for i, line in enumerate(lines) if line.startswith("READ DECK6")) + 1
    worst = 0
    for layer in range(int(lines[first - 1].split()[2])):
        row, goal = lines[first + layer], grey(teff, logg, layer)
        temperature = float(row[15:24])
        for _ in range(3):
            temperature += 0.5 * (goal - temperature)
        worst = max(worst, abs(temperature / goal - 1))
        lines[first + layer] = f"{row[:15]}{temperature:9.1f}{row[24:]}"
    Path(result).write_text("\n".join(lines[: first + 3] if (teff, logg) == (5600, 3) else lines) + "\n")
    return 0 if worst < 5e-5 else 2 if worst < 2e-4 else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
