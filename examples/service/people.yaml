subjects:
  - {id: ana, assignments: [{role: admin, scope: acme}]}
  - {id: ben, assignments: [{role: editor, scope: acme}]}
  - {id: cy, assignments: [{role: viewer, scope: acme}, {role: admin, scope: globex}]}
