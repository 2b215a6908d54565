"""The experiment, its reports and the listening test."""
