// Runs posthog-node against a host. For each line of input it polls once, and
// prints the poll's status and what the flag "new-cart" evaluates to locally.
const { PostHog } = require('posthog-node')
const readline = require('node:readline')

const [host, token, key] = process.argv.slice(2)
let status

async function main() {
  const client = new PostHog(token, {
    host,
    personalApiKey: key,
    featureFlagsPollingInterval: 3_600_000,
    fetch: async (url, options) => {
      const response = await fetch(url, options)
      status = response.status
      return response
    },
  })
  await client.waitForLocalEvaluationReady()
  for await (const _ of readline.createInterface({ input: process.stdin })) {
    await client.reloadFeatureFlags()
    const value = await client.getFeatureFlag('new-cart', 'someone', { onlyEvaluateLocally: true, sendFeatureFlagEvents: false })
    process.stdout.write(`poll ${status} ${value}\n`)
  }
  await client.shutdown()
}

main()
