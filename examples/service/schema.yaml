# yaml-language-server: $schema=../../ext/policyfile/schema.schema.json
resources:
  document:
    actions: [list, create, read, publish, delete]
    attributes: {owner: string?, draft: bool?, hold: bool?} # a document that does not exist has none
  role:
    actions: [assign, revoke]
