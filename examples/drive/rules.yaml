# "share:viewer" is the right to give the role viewer, and to take it away.
roles:
  - id: viewer
    permissions:
      - {action: read, resource: item}
  - id: editor
    inherits: [viewer]
    permissions:
      - {action: edit, resource: item}
      - {action: "share:viewer", resource: item}
      - {action: "share:editor", resource: item}
  - id: owner
    inherits: [editor]
    permissions:
      - {action: "share:owner", resource: item}
      - {action: move, resource: item} # it shares the item with all who hold the new folder, owners included
      - {action: delete, resource: item}
  - id: admin # of a tenant
    inherits: [owner]
    permissions:
      - {action: manage, resource: team}

policies:
  - id: guests
    rules:
      - id: pass-nothing-on
        effect: deny
        actions: ["share:*", move]
        resources: [item]
        conditions: {field: environment.home, operator: neq, value: $scope}
