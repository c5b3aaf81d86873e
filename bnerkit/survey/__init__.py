"""From a data frame and formulas to a `Model`: a checked survey, held as arrays.

Read `model.py` first, and then `building.py`.

The model itself:

- `model.py`: the public class `Model`.
- `building.py`: the stages that turn its arguments into arrays.
- `survey.py`: `Survey`, the record of those arrays, which the rest of the package reads.
- `description.py`: the lines that describe a survey in summaries and reports.
- `parameters.py`: the labels of a model's parameters, and reading values that users give for them.

Its parts:

- `responses.py`: reading the responses, and warning of suspicious values.
- `transforms.py`: the transformations of a response, such as the log and Box-Cox.
- `transform_choice.py`: choosing a transformation's parameter by REML.
- `formulas/`: from the text of a formula to a model matrix.
- `design/`: the sampling design, for the errors of direct estimates.
- `identifiability.py`: checks that the survey can determine every parameter.

Tools for any table of a user's, which `census/` uses too:

- `frames.py`: reading columns as numbers or factors, with errors that name the faulty rows.
- `labels.py`: ordering labels, and matching them between two tables.
- `keys.py`: one or several columns that together name a domain, a cluster or a stratum.
- `limits.py`: the sizes past which a job is refused.
"""
