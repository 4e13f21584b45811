// Uses the status page as an operator would, and exits with 1 at the first surprise.
const assert = require('node:assert/strict')
const { chromium } = require('playwright-core')

const [executablePath, relayed, admin, guarded, otherNode, token, markup, screenshots] = process.argv.slice(2)

async function main(browser) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 } })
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
  const until = async (what, holds) => {
    for (const deadline = Date.now() + 60000; !(await holds()); await page.waitForTimeout(20)) assert.ok(Date.now() < deadline, what)
  }
  const served = (v) => until(`version ${v} on the other node`, async () => (await (await fetch(`${otherNode}/remote_config/${token}`)).json()).v === v)
  const posts = []
  page.on('request', (request) => request.method() === 'POST' && posts.push(request.url()))
  // Each action is cancelled once, which must send nothing.
  const confirm = async (button, question, answer = () => {}) => {
    const before = posts.length
    await page.click(button)
    await shows('#ask[open]', question)
    await page.keyboard.press('Enter')
    await page.waitForSelector('#ask', { state: 'hidden' })
    await page.click(button)
    await answer()
    assert.equal(posts.length, before)
    await page.click('#ask-yes')
  }
  const unreadable = () => page.evaluate(() => [...document.querySelectorAll('body *:not(svg *, option, input, select)')].filter((e) => {
    const [box, card] = [e, e.closest('.card') ?? document.documentElement].map((node) => node.getBoundingClientRect())
    return box.width > 0 && (box.right > Math.min(card.right, innerWidth) + 1 || (e.clientWidth > 0 && e.scrollWidth > e.clientWidth + 1))
  }).map((e) => `${e.tagName} ${e.textContent.slice(0, 40)}`))
  const fitsEveryWidth = async (name) => {
    for (const width of [340, 375, 768, 961, 1280]) {
      await page.setViewportSize({ width, height: 900 })
      await until('the plots to be redrawn', () => page.evaluate(() => document.querySelector('#rate-plot line').x2.baseVal.value === document.querySelector('#rate-plot').clientWidth))
      assert.deepEqual(await unreadable(), [], `at ${width} px`)
      await picture(`${name}-${width}`)
    }
  }

  // Behind shield_api, under a prefix, it shows nothing until it has the token.
  assert.equal((await page.goto(guarded)).status(), 401)
  await page.fill('#secret', 'wrong')
  await page.keyboard.press('Enter')
  await shows('#gate-error', 'refused')
  assert.equal(await page.isVisible('#board'), false)
  await picture('gate')
  await page.fill('#secret', 'a-s3cret-of-some-length')
  await page.keyboard.press('Enter')
  await shows('#verdict.good', 'Configs are fresh')
  assert.equal(await page.evaluate(() => localStorage.length + sessionStorage.length + document.cookie.length), 0)

  // The plots follow the traffic.
  await page.waitForSelector('#rate-plot .curve', { state: 'attached' })
  await page.waitForSelector('#share-plot .area.memory', { state: 'attached' })
  await shows('#share-legend', 'Memory100%')

  // A hot key is looked up with a click, and its refresh is followed to the CDN.
  await page.click(`#hottest button:has-text("${token}")`)
  await shows('#copies tr', /Memory\s*document\s*W\//)
  await page.click('#refresh')
  await shows('#lookup-note', 'has changed')
  await shows('#changes tr', new RegExp(`${token}refresh.*purged`))

  // The fleet shows, with what another node has changed.
  await shows('#nodes tr', /ok.*ago.*differ memory/)
  await shows('#nodes tr', /ok.*this node.*same/)
  await shows('#node', / · (v\d\S+|\(devel\)) · up /)
  await shows('#changes tr', new RegExp(`phc_bpublish.*${markup} ${markup}`))

  // A bad change is seen, reverted with a pin, and frozen out.
  await shows('#diff tr', /v12$/)
  await shows('#diff ins', markup)
  await confirm('#history [data-action=revert]', token, async () => {
    await page.selectOption('#ask-duration', '1h')
    await page.fill('#ask-author', markup)
    await page.fill('#ask-message', 'a & b')
    await fitsEveryWidth('dialog')
  })
  await served(1)
  await shows('#verdict.warn', '1 pinned document')
  await shows('#history tr', new RegExp(`revert.*${markup} a & b`))
  await confirm('#freeze', 'No node will', () => page.selectOption('#ask-scope', 'remote_config'))
  await shows('#holds tr', /frozenevery remote_configin (59|60) min/)
  await shows('#verdict.warn', 'frozen')
  await shows('#diff tr', /v21$/)
  assert.equal(await page.locator('img').count(), 0)
  await fitsEveryWidth('held')
  await confirm('#holds [data-action=unfreeze]', 'every remote_config')
  await shows('#verdict.warn', '1 pinned document')
  await confirm('#holds [data-action=unpin]', token)
  await served(2)
  await shows('#holds', 'Nothing is pinned')

  await lookUp('phc_none', '#refresh')
  await shows('#lookup-note', 'no such team')
  await lookUp('a/b?c', '#look')
  await shows('#lookup-note', 'Invalid key')

  // What a team wrote stays text.
  await lookUp('phc_bad', '#refresh')
  await shows('#lookup-note', markup)
  await shows('#problems li', markup)
  assert.equal(await page.locator('img').count(), 0)

  // It follows the colour scheme.
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor)
  const light = await background()
  await picture('light')
  await page.emulateMedia({ colorScheme: 'dark' })
  assert.notEqual(await background(), light)
  await picture('dark')
  await fitsEveryWidth('problem')

  // Old figures do not pass for live ones.
  await page.context().setOffline(true)
  await shows('#verdict.bad', 'No answer')
  await confirm('#freeze', 'No node will')
  await shows('#ask-error', 'no answer')
  await page.click('#ask-no')
  await page.context().setOffline(false)
  await shows('#verdict.warn', 'Serving, with 1 problem')

  // Caddy's admin endpoint admits a browser that comes from its own origin.
  for (const [url, referer] of [[relayed], [admin, admin]]) {
    assert.equal((await page.goto(url, { referer })).status(), 200)
    await shows('#verdict.warn', 'Serving, with 1 problem')
    await lookUp(token, '#refresh')
    await shows('#lookup-note', 'unchanged')
    await shows('#diff tr', /v12$/)
    await confirm('#history [data-action=revert]', token, () => page.fill('#ask-message', url))
    await served(1)
    await shows('#changes tr', url)
    await confirm('#history-note [data-action=unpin]', token)
    await served(2)
    await confirm('#freeze', 'No node will')
    await confirm('#holds [data-action=unfreeze]', 'all documents')
    await shows('#holds', 'Nothing is pinned')
  }
  assert.deepEqual(surprises, [])
}

chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] }).then((browser) => main(browser).finally(() => browser.close()))
