# Calico's own tests, and the module that lets them look into the server.
MODULES = test_calico
EXTENSION = test_calico
DATA = test_calico--1.0.sql
TAP_TESTS = 1

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)
