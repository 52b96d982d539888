name: Drawbridge enroll
description: Trades the job's ID token for a short-lived bridge certificate. Needs `drawbridge` on the PATH, and the permission `id-token write`.

inputs:
  url:
    description: The gateway's https URL
    required: true
  ca:
    description: The gateway's root certificate, as PEM text. It is not a secret.
    required: true
  audience:
    description: The audience of the workload rule, if it is not the gateway's URL
    default: ""

outputs:
  identity:
    description: The identity directory, which the runner deletes when the job ends
    value: ${{ steps.enroll.outputs.identity }}

runs:
  using: composite
  steps:
    - id: enroll
      shell: bash
      # Inputs pass through the environment, so that none can become part of the script.
      env:
        GATEWAY_URL: ${{ inputs.url }}
        GATEWAY_CA: ${{ inputs.ca }}
        AUDIENCE: ${{ inputs.audience }}
      run: |
        directory=$(mktemp -d "$RUNNER_TEMP/drawbridge.XXXXXX")
        printf '%s\n' "$GATEWAY_CA" >"$directory/root.crt"
        drawbridge enroll "$GATEWAY_URL" --ca "$directory/root.crt" --out "$directory/identity" \
          --github ${AUDIENCE:+--audience "$AUDIENCE"}
        echo "identity=$directory/identity" >>"$GITHUB_OUTPUT"
