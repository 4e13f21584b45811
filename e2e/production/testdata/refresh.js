// Presses the status page's refresh button on the admin endpoint, and behind shield_api.
const { chromium } = require('playwright-core')

const [executablePath, admin, guarded, token] = process.argv.slice(2)

async function main(browser) {
  const page = await browser.newPage()
  page.setDefaultTimeout(60000)
  const refresh = async (key) => {
    await page.waitForSelector('#verdict.good')
    await page.fill('#lookup-key', key)
    await page.click('#refresh')
    await page.locator('#lookup-note', { hasText: 'has changed' }).waitFor()
    await page.locator('#copies tr', { hasText: /Redis\s*document/ }).waitFor()
  }

  // Caddy admits a browser to its admin endpoint only from that endpoint's origin.
  await page.goto(admin, { referer: admin })
  await refresh('phc_admin')

  await page.goto(guarded)
  await page.fill('#secret', token)
  await page.keyboard.press('Enter')
  await refresh('phc_guarded')
}

chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] }).then((browser) => main(browser).finally(() => browser.close()))
