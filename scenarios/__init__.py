"""The bundled scenarios, as YAML files."""
