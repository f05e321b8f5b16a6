PYTHON ?= python3

.PHONY: kafka kafka-stop

kafka:
	@$(PYTHON) -m tests.support.kafka start

kafka-stop:
	@$(PYTHON) -m tests.support.kafka stop
