// Boots the real posthog-js in Chromium, on a page of another origin than the
// shield's, and prints what it made of its remote config.
//
//   node boot.js <chromium> <shield URL> json|script
const http = require('node:http')
const { chromium } = require('playwright-core')

const [executablePath, shield, mode] = process.argv.slice(2)

async function main() {
  const site = http.createServer((_, res) => res.setHeader('Content-Type', 'text/html').end('<!doctype html><title>site</title>'))
  await new Promise((resolve) => site.listen(0, '127.0.0.1', resolve))
  const browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] })
  try {
    const page = await browser.newPage()
    const paths = []
    page.on('request', (request) => paths.push(new URL(request.url()).pathname))
    await page.goto(`http://127.0.0.1:${site.address().port}/`)
    await page.addScriptTag({ path: `${__dirname}/node_modules/posthog-js/dist/array.js` })
    await page.evaluate(([shield, mode]) => {
      posthog.init('phc_a', {
        api_host: shield,
        opt_in_site_apps: mode === 'script',
        opt_out_useragent_filter: true,
        disable_surveys: true,
        loaded: (ph) => ph.on('extensionsRemoteConfig', (result) => (window.booted = result)),
      })
    }, [shield, mode])
    await page.waitForFunction((mode) => window.booted && (mode === 'json' || window.siteAppRan), mode, { timeout: 60000 })
    const result = await page.evaluate(() => ({
      Endpoint: posthog.analyticsDefaultEndpoint,
      Survey: booted.config.surveys[0].name,
      Recording: Boolean(booted.config.sessionRecording),
      SiteAppRan: Boolean(window.siteAppRan),
    }))
    console.log(JSON.stringify({ ...result, Path: paths.filter((path) => path.startsWith('/array/')).join(' ') }))
  } finally {
    await browser.close()
    site.close()
  }
}

main().catch((error) => {
  console.error(error)
  process.exit(1)
})
