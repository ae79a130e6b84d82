subjects:
  - {id: ana, assignments: [{role: admin, scope: acme}]}
  - {id: ben, assignments: [{role: editor, scope: acme}, {role: owner, scope: acme/doc:ideas}]}
  - {id: cy, assignments: [{role: viewer, scope: acme}, {role: admin, scope: globex}]}
