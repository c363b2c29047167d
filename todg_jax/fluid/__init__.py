"""The paper's model, in which data is a fluid that can be split at will."""
