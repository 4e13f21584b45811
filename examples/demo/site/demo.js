const listedArrivals = 8
const $ = (id) => document.getElementById(id)
let current = null

function connect() {
  const events = new EventSource('/remote_config/phc_demo/events')
  events.onopen = () => showState('Live', true)
  events.onmessage = (event) => apply(JSON.parse(event.data))
  events.addEventListener('removed', () => {
    note('The team was removed')
    current = null
    draw({})
    reopen('Waiting for the file')
  })
  // A browser reconnects by itself, except after an answer such as 404 or 503.
  events.onerror = () => (events.readyState === EventSource.CLOSED ? reopen('Waiting for the file') : showState('Reconnecting'))

  function reopen(state) {
    events.close()
    showState(state)
    setTimeout(connect, 2000)
  }
}

function apply(config) {
  const names = Object.keys({ ...current, ...config })
  const changed = names.filter((name) => JSON.stringify(current?.[name]) !== JSON.stringify(config[name]))
  if (!current) note('The config')
  else if (changed.length > 0) note(`A change to ${changed.join(', ')}`)
  current = config
  draw(config)
}

// Whatever the config says goes into the page as text, never as markup.
function draw(config) {
  $('shop').style.setProperty('--brand', CSS.supports('color', config.color) ? config.color : '')
  $('banner').textContent = config.banner ?? ''
  $('headline').textContent = config.headline ?? ''
  const products = Array.isArray(config.products) ? config.products : []
  $('products').replaceChildren(...products.map((p) => element('li', p?.name ?? '', element('b', config.showPrices ? (p?.price ?? '') : ''))))
  $('config').textContent = JSON.stringify(config, null, 2)
}

function note(text) {
  $('arrivals').prepend(element('li', element('time', new Date().toLocaleTimeString()), text))
  $('arrivals').children[listedArrivals]?.remove()
}

function showState(text, live = false) {
  $('state').textContent = text
  $('state').classList.toggle('live', live)
}

function element(tag, ...children) {
  const made = document.createElement(tag)
  made.append(...children)
  return made
}

connect()
