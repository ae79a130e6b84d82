# yaml-language-server: $schema=../../ext/policyfile/schema.schema.json
resources:
  item:
    actions: [read, edit, move, delete, "share:viewer", "share:editor", "share:owner"]
  team:
    actions: [manage]
environment:
  home: string # the tenant that the caller works for, or ""
