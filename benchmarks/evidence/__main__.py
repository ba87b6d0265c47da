"""Write the tables of the README and the manual again, and the figures of the paper's studies.

python -m benchmarks.evidence
"""

from benchmarks.evidence import studies
from benchmarks.evidence.pages import PAGES, refreshed

for page in PAGES:
    page.write_text(refreshed(page), encoding="utf-8")
studies.draw("simulation[12]-*", "simulations_1_2")
studies.draw("simulation3-*", "simulation_3")
