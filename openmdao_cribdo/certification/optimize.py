from importlib import import_module

optimize = import_module("openmdao_cribdo.optimization.optimize").optimize
