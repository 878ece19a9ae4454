"""Tables, figures, the report and exports, made from a selection of a result."""
