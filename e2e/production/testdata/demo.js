// Follows the demo's README, and exits with 1 at the first surprise.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { chromium } = require('playwright-core')

const [executablePath, url, file, screenshots] = process.argv.slice(2)

async function main(browser) {
  const page = await browser.newPage({ viewport: { width: 1100, height: 800 } })
  page.setDefaultTimeout(60000)
  const surprises = []
  let loads = 0
  page.on('load', () => loads++)
  page.on('pageerror', (error) => surprises.push(error.message))
  page.on('request', (request) => request.url().startsWith(url) || surprises.push(request.url()))
  const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor()
  const picture = (name) => screenshots && page.screenshot({ path: `${screenshots}/demo-${name}.png`, fullPage: true, animations: 'disabled' })
  const config = JSON.parse(fs.readFileSync(file, 'utf8'))
  const save = (changes) => fs.writeFileSync(file, JSON.stringify(Object.assign(config, changes)))

  await page.goto(url)
  await shows('#state', 'Live')
  await shows('#banner', config.banner)
  await shows('#products', config.products[0].price)

  save({ banner: 'Half price today', color: '#c2410c' })
  await shows('#arrivals', 'A change to banner, color')
  await page.waitForFunction(() => getComputedStyle(document.getElementById('banner')).backgroundColor === 'rgb(194, 65, 12)')
  await picture('light')

  // Had the broken file counted for anything, more would be listed as changed.
  fs.writeFileSync(file, '{"banner": ')
  assert.equal((await (await page.request.get(`${url}/remote_config/phc_demo`)).json()).banner, config.banner)
  save({ showPrices: false })
  await shows('#arrivals li', /A change to showPrices$/)
  assert.doesNotMatch(await page.textContent('#products'), /€/)

  const markup = '<img src=x onerror=alert(1)>'
  save({ headline: markup, products: [{ name: markup }, null] })
  await shows('#headline', markup)
  assert.equal(await page.locator('img').count(), 0)

  fs.rmSync(file)
  await shows('#arrivals', 'The team was removed')
  save({ headline: 'Open again', products: [{ name: 'Decaf' }] })
  await shows('#headline', 'Open again')
  await shows('#state', 'Live')

  await page.emulateMedia({ colorScheme: 'dark' })
  await page.setViewportSize({ width: 360, height: 700 })
  await page.waitForFunction(() => document.documentElement.scrollWidth <= innerWidth)
  await picture('narrow')
  assert.deepEqual({ loads, surprises }, { loads: 1, surprises: [] })
}

chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] }).then((browser) => main(browser).finally(() => browser.close()))
