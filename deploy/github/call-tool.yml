# Calls an MCP tool from a job that holds no secret. Copy this file to .github/workflows/, and
# enroll/ to .github/actions/drawbridge-enroll/. Set the repository variables DRAWBRIDGE_URL,
# DRAWBRIDGE_CA (the root certificate), and DRAWBRIDGE_GIT and DRAWBRIDGE_REV (where to build from).
name: Call an MCP tool

on:
  push:
    branches: [main]

permissions:
  contents: read
  id-token: write

jobs:
  call:
    runs-on: ubuntu-latest
    env:
      GATEWAY_URL: ${{ vars.DRAWBRIDGE_URL }}
    steps:
      - uses: actions/checkout@v4
      - name: Install drawbridge
        env:
          SOURCE: ${{ vars.DRAWBRIDGE_GIT }}
          REVISION: ${{ vars.DRAWBRIDGE_REV }}
        run: cargo install --locked --git "$SOURCE" --rev "$REVISION" drawbridge
      - id: drawbridge
        uses: ./.github/actions/drawbridge-enroll
        with:
          url: ${{ vars.DRAWBRIDGE_URL }}
          ca: ${{ vars.DRAWBRIDGE_CA }}
      - name: Call the tool
        env:
          IDENTITY: ${{ steps.drawbridge.outputs.identity }}
        run: |
          curl -sS --fail-with-body "$GATEWAY_URL/mcp" \
            --cacert "$IDENTITY/ca.crt" --cert "$IDENTITY/agent.crt" --key "$IDENTITY/agent.key" \
            -H 'Content-Type: application/json' -H 'Accept: application/json, text/event-stream' \
            -d '{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"whoami"}}'
