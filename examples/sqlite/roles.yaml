roles:
  - id: viewer
    permissions:
      - {action: read, resource: post}
  - id: editor
    inherits: [viewer]
    permissions:
      - {action: update, resource: post}
