"""The field's standard methods. Each is a `Rule`, and uses nothing that yours could not."""
