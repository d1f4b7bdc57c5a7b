"""The hot loops of rdsim: code generation and the back ends. Imports nothing from rdsim."""
