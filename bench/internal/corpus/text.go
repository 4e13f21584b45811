package corpus

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// surveyBytes is the size of an average survey.
const surveyBytes = 800

var (
	openings = strings.Split("How likely are you to recommend|How satisfied are you with|What would you change about|"+
		"How often do you use|What stopped you from finishing|How easy was it to find|Tell us what you think of|"+
		"What did you expect from|Would you pay more for|Which team depends most on|What is missing from", "|")
	features = strings.Fields("checkout dashboard onboarding search billing export calendar editor reports inbox " +
		"pricing settings invoices integrations notifications templates workspace analytics delivery support " +
		"documentation permissions subscription marketplace timeline gallery wishlist payments scheduler library")
	words = strings.Fields("we are working to make this better for you and your team it only takes a minute every " +
		"answer is read by the people who build our product please share any details that could help us understand " +
		"what happened when last visited page new faster simple account customers feedback improve experience today " +
		"week month plan trial upgrade mobile desktop browser email message question problem feature request data " +
		"privacy secure order shipping return price quality design slow confusing helpful missing broken great " +
		"other something else not sure never sometimes daily friend colleague advert podcast newsletter")
)

// A writer draws the parts of one config.
type writer struct{ *rand.Rand }

func (w writer) pick(from ...string) string { return from[w.IntN(len(from))] }

func (w writer) flip() bool { return w.IntN(2) == 0 }

func (w writer) phrase(least, most int) string {
	parts := make([]string, least+w.IntN(most-least+1))
	for i := range parts {
		parts[i] = w.pick(words...)
	}
	text := strings.Join(parts, " ")
	return strings.ToUpper(text[:1]) + text[1:]
}

func (w writer) uuid() string {
	return fmt.Sprintf("019%05x-%04x-0000-%04x-%012x", w.IntN(1<<20), w.IntN(1<<16), w.IntN(1<<16), w.Int64N(1<<48))
}

// settings returns a config up to its first survey.
func (w writer) settings(revision int) []byte {
	return fmt.Appendf(nil, `{"revision":%d,"supportedCompression":["gzip","gzip-js"],"hasFeatureFlags":%t,`+
		`"captureDeadClicks":%t,"capturePerformance":{"network_timing":%t,"web_vitals":%t,"web_vitals_allowed_metrics":null},`+
		`"autocapture_opt_out":%t,"autocaptureExceptions":%t,"analytics":{"endpoint":"/i/v0/e/"},"elementsChainAsString":true,`+
		`"errorTracking":{"autocaptureExceptions":%t,"suppressionRules":[]},"logs":{"captureConsoleLogs":%t},`+
		`"sessionRecording":{"endpoint":"/s/","consoleLogRecordingEnabled":%t,"recorderVersion":"v2","sampleRate":"0.%02d",`+
		`"minimumDurationMilliseconds":%d,"linkedFlag":null,"networkPayloadCapture":null,"masking":{"maskAllInputs":%t},`+
		`"urlTriggers":[{"url":"/%s/.*","matching":"regex"}],"urlBlocklist":[],"eventTriggers":["%s_%s"]},`+
		`"heatmaps":%t,"productTours":false,"defaultIdentifiedOnly":true,"siteApps":[],"surveys":[`,
		revision, w.flip(), w.flip(), w.flip(), w.flip(), w.flip(), w.flip(), w.flip(), w.flip(), w.flip(), w.IntN(100),
		1000*w.IntN(10), w.flip(), w.pick(features...), w.pick(features...), w.pick("opened", "failed", "completed"), w.flip())
}

func (w writer) survey(b []byte) []byte {
	feature := w.pick(features...)
	b = fmt.Appendf(b, `{"id":%q,"name":"%s %s","type":%q,"internal_targeting_flag_key":"survey-targeting-%010x-custom",`+
		`"start_date":"2026-%02d-%02dT%02d:%02d:%02d.%03d000Z","end_date":null,"schedule":%q,`+
		`"conditions":{"url":"/%s","urlMatchType":"icontains","seenSurveyWaitPeriodInDays":%d},`+
		`"appearance":{"position":%q,"backgroundColor":"#%06x","submitButtonColor":"#%06x","thankYouMessageHeader":"%s!"},"questions":[`,
		w.uuid(), w.phrase(1, 3), feature, w.pick("popover", "widget", "api"), w.Int64N(1<<40),
		1+w.IntN(12), 1+w.IntN(28), w.IntN(24), w.IntN(60), w.IntN(60), w.IntN(1000), w.pick("once", "recurring", "always"),
		feature, w.IntN(90), w.pick("left", "right", "center"), w.IntN(1<<24), w.IntN(1<<24), w.phrase(2, 5))
	for i := range 1 + w.IntN(2) {
		if i > 0 {
			b = append(b, ',')
		}
		b = fmt.Appendf(b, `{"id":%q,"question":"%s the %s?","description":"%s.",`, w.uuid(), w.pick(openings...), feature, w.phrase(4, 12))
		switch w.IntN(3) {
		case 0:
			b = fmt.Appendf(b, `"type":"open","optional":%t}`, w.flip())
		case 1:
			b = fmt.Appendf(b, `"type":"rating","display":"number","scale":10,"lowerBoundLabel":%q,"upperBoundLabel":%q}`, w.phrase(1, 2), w.phrase(1, 2))
		default:
			b = fmt.Appendf(b, `"type":"single_choice","choices":[%q,%q,%q]}`, w.phrase(1, 3), w.phrase(1, 3), w.phrase(1, 3))
		}
	}
	return append(b, "]}"...)
}
