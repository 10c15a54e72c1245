"""Write the files of a numbered survey. In the folder `tests`, run:

python -m random_designs NUMBER FOLDER [--linearised]
"""

import argparse
from pathlib import Path

from random_designs.folder import write_survey
from random_designs.surveys import linearised_survey_numbered, survey_numbered

parser = argparse.ArgumentParser("python -m random_designs", description="Write a survey's files.")
parser.add_argument("number", type=int)
parser.add_argument("folder", type=Path)
parser.add_argument("--linearised", action="store_true", help="from the linearised series")
arguments = parser.parse_args()
numbered = linearised_survey_numbered if arguments.linearised else survey_numbered
data, design = write_survey(numbered(arguments.number), arguments.folder)
print(f"survboot estimate {data} --design {design}")
