"""The paper, written once over the primitives of a backend."""
