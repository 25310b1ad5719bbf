# Each target creates .venv from requirements.txt if need be; test-lowest creates .venv-lowest.
# Without make, as on Windows, `make book` is `python -m tools book`, and so on.
PYTHON ?= python3
COMMANDS = book test check test-lowest lab handouts slides pdf recheck benchmark lint install

.PHONY: $(COMMANDS) study

$(COMMANDS):
	@$(PYTHON) -m tools $@

# Finished studies are kept. `make study AFRESH=1` deletes them first.
study:
	@$(PYTHON) -m tools study $(if $(filter 1,$(AFRESH)),--afresh)
