roles:
  - id: reader
    permissions:
      - {action: read, resource: invoice}
