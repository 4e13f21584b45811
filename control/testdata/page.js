// Uses the status page as an operator would, and exits with 1 at the first surprise.
const assert = require('node:assert/strict')
const { chromium } = require('playwright-core')

const [executablePath, relayed, admin, guarded, markup, screenshots] = process.argv.slice(2)

async function main(browser) {
  const page = await browser.newPage({ viewport: { width: 1240, height: 900 } })
  page.setDefaultTimeout(60000)
  const surprises = []
  const origins = [relayed, admin, guarded].map((url) => new URL(url).origin)
  page.on('pageerror', (error) => surprises.push(error.message))
  page.on('console', (message) => /Content Security Policy|Trusted/.test(message.text()) && surprises.push(message.text()))
  page.on('request', (request) => origins.includes(new URL(request.url()).origin) || surprises.push(request.url()))
  const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor()
  const picture = (name) => screenshots && page.screenshot({ path: `${screenshots}/${name}.png`, fullPage: true })
  const lookUp = async (key, button) => {
    await page.fill('#lookup-key', key)
    await page.click(button)
  }

  // Behind shield_api, under a prefix, it shows nothing until it has the token.
  assert.equal((await page.goto(guarded)).status(), 401)
  await page.fill('#secret', 'wrong')
  await page.keyboard.press('Enter')
  await shows('#gate-error', 'refused')
  assert.equal(await page.isVisible('#board'), false)
  await picture('gate')
  await page.fill('#secret', 's3cret')
  await page.keyboard.press('Enter')
  await shows('#verdict.good', 'Configs are fresh')
  assert.equal(await page.evaluate(() => localStorage.length + sessionStorage.length + document.cookie.length), 0)

  // The plots follow the traffic.
  await page.waitForSelector('#rate-plot .curve', { state: 'attached' })
  await page.waitForSelector('#share-plot .area.memory', { state: 'attached' })
  await shows('#share-legend', 'Memory100%')

  // A hot key is looked up with a click, and its refresh is followed to the CDN.
  await page.click('#hottest button')
  await shows('#copies tr', /Memory\s*document\s*W\//)
  await page.click('#refresh')
  await shows('#lookup-note', 'has changed')
  await shows('#changes tr', /phc_a\s*refresh\s*purged/)
  await lookUp('phc_none', '#refresh')
  await shows('#lookup-note', 'no such team')
  await lookUp('a/b?c', '#look')
  await shows('#lookup-note', 'Invalid key')

  // What a team wrote stays text.
  await lookUp('phc_bad', '#refresh')
  await shows('#lookup-note', markup)
  await shows('#problems li', markup)
  assert.equal(await page.locator('img').count(), 0)

  // It follows the colour scheme, and fits a phone.
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor)
  const light = await background()
  await picture('light')
  await page.emulateMedia({ colorScheme: 'dark' })
  assert.notEqual(await background(), light)
  await picture('dark')
  await page.setViewportSize({ width: 340, height: 700 })
  await page.waitForFunction(() => document.documentElement.scrollWidth <= innerWidth)
  await picture('narrow')

  // Old figures do not pass for live ones.
  await page.context().setOffline(true)
  await shows('#verdict.bad', 'No answer')
  await page.context().setOffline(false)
  await shows('#verdict.warn', 'Serving, with 1 problem')

  // Caddy's admin endpoint admits a browser that comes from its own origin.
  for (const [url, referer] of [[relayed], [admin, admin]]) {
    assert.equal((await page.goto(url, { referer })).status(), 200)
    await shows('#verdict.warn', 'Serving, with 1 problem')
    await lookUp('phc_a', '#refresh')
    await shows('#lookup-note', 'unchanged')
  }
  assert.deepEqual(surprises, [])
}

chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] }).then((browser) => main(browser).finally(() => browser.close()))
