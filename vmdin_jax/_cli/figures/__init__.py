"""The paper's figures and table, and a measurement of each claim in its Section 5."""
