package sdkassets_test

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/configshield/configshield/internal/sdk"
	standin "github.com/configshield/configshield/internal/testing/standin/posthog"
)

const (
	surveysOfA             = "/api/surveys/?token=phc_a"
	oneSurvey, emptySurvey = `{"surveys":[1]}`, `{"surveys":[]}`
)

func TestListsAreKeptByTokenWhateverElseTheQueryHolds(t *testing.T) {
	s := newShield(t)
	members := map[string]string{
		sdk.Surveys: "surveys", sdk.EarlyAccess: "earlyAccessFeatures", sdk.WebExperiments: "experiments", sdk.ProductTours: "product_tours",
	}
	read := func() {
		for name, member := range members {
			for _, token := range []string{"phc_a", "phc_b"} {
				for _, query := range []string{"/?token=%s", "?_=1&ver=2&ip=0&token=%s", "/?api_key=%s&_=2"} {
					s.want("/api/"+name+fmt.Sprintf(query, token), http.StatusOK, fmt.Sprintf(`{%q:[%q]}`, member, token), "Cookie: ph_phc_a_posthog=1")
				}
			}
		}
	}
	for name := range members {
		s.origin.SetList(name, "phc_a", `["phc_a"]`)
		s.origin.SetList(name, "phc_b", `["phc_b"]`)
	}
	read()
	s.wantFetches("/api/", 8)

	s.origin.SetFault(standin.NotFoundForAll)
	for name := range members {
		s.revalidate(name, "phc_a")
		s.revalidate(name, "phc_b")
	}
	read()
}

func TestStagesSplitEarlyAccessFeaturesInAnyOrder(t *testing.T) {
	s := newShield(t)
	s.origin.SetList(sdk.EarlyAccess, "phc_a", "[1]")
	const list = "/api/early_access_features/?token=phc_a"
	s.want(list+"&stage=concept&stage=beta", http.StatusOK, `{"earlyAccessFeatures":[1]}`)
	s.want(list+"&stage=beta&stage=concept&stage=beta", http.StatusOK, `{"earlyAccessFeatures":[1]}`)
	s.want(list+"&stage=concept", http.StatusOK, `{"earlyAccessFeatures":[]}`)
	s.want(list+"&stage=beta&stage=gamma", passedOn, "")
	s.wantFetches("/api/", 2)
}

func TestUnknownTokensGetPostHogsAnswerWithoutAList(t *testing.T) {
	s := newShield(t)
	for _, token := range []string{"phc_unknown", "a~beta", "%7Ba%7D"} {
		if h := s.want("/api/surveys/?token="+token, http.StatusOK, emptySurvey).Header(); h.Get("Cache-Control") != "no-store" {
			t.Errorf("got %v", h)
		}
		s.want("/api/early_access_features/?token="+token, http.StatusUnauthorized, "")
	}
	s.wantFetches("/", 1)

	s.origin.Stop()
	s.want(surveysOfA, http.StatusServiceUnavailable, "")
}

func TestOtherMethodsAndCredentialsPassOn(t *testing.T) {
	s := newShield(t)
	for _, line := range []string{
		"POST " + surveysOfA, "OPTIONS " + surveysOfA, "/api/surveys/", "/api/surveys/1/?token=phc_a",
		surveysOfA + "&personal_api_key=phx_a", "/api/surveys/?token=phs_a",
	} {
		s.want(line, passedOn, "")
	}
	s.want(surveysOfA, passedOn, "", "Authorization: Bearer phx_a")
	s.wantFetches("/", 0)
}

func TestAnAppsOwnCredentialsDoNotStopAListBeingCached(t *testing.T) {
	s := newShield(t)
	s.origin.SetList(sdk.Surveys, "phc_a", "[1]")
	for _, header := range []string{"Cookie: a=b; sessionid=c", "Authorization: Basic dTpw", "Authorization: Bearer eyJhbGciOi"} {
		s.want(surveysOfA, http.StatusOK, oneSurvey, header)
	}
	s.wantFetches("/api/", 1)
}

func TestAnEmptySurveyListReplacesAFullOneOnlyOnceConfirmed(t *testing.T) {
	for name, c := range map[string]struct {
		then func(*shield)
		want string
	}{
		"the config still has surveys": {func(*shield) {}, oneSurvey},
		"the config has none":          {func(s *shield) { s.origin.Set(standin.Project{Token: "phc_a", Config: `{"surveys":false}`}) }, emptySurvey},
		"it was empty only once": {func(s *shield) {
			s.origin.Set(standin.Project{Token: "phc_a", Config: `{"surveys":false}`})
			var asked atomic.Bool
			s.origin.Answer("/api/", func(w http.ResponseWriter, r *http.Request) {
				answer(http.StatusOK, map[bool]string{false: emptySurvey, true: oneSurvey}[asked.Swap(true)])(w, r)
			})
		}, oneSurvey},
		"another team's list is empty too": {func(s *shield) { s.want("/api/surveys/?token=phc_b", http.StatusOK, emptySurvey) }, oneSurvey},
		"another team's list is found": {func(s *shield) {
			s.origin.SetList(sdk.Surveys, "phc_b", "[1]")
			s.want("/api/surveys/?token=phc_b", http.StatusOK, oneSurvey)
		}, emptySurvey},
		"an operator says so": {func(s *shield) { must(s.store.Collection(sdk.Surveys).Refresh(t.Context(), "phc_a")) }, emptySurvey},
		"it is no list":       {func(s *shield) { s.origin.Answer("/api/", answer(http.StatusOK, `{"detail":"busy"}`)) }, oneSurvey},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShield(t)
			s.origin.SetList(sdk.Surveys, "phc_a", "[1]")
			s.want(surveysOfA, http.StatusOK, oneSurvey)
			s.origin.SetList(sdk.Surveys, "phc_a", "[]")
			c.then(s)
			s.revalidate(sdk.Surveys, "phc_a")
			s.want(surveysOfA, http.StatusOK, c.want)

			s.origin.Answer("/api/", nil)
			s.origin.SetList(sdk.Surveys, "phc_a", "[2]")
			s.revalidate(sdk.Surveys, "phc_a")
			s.want(surveysOfA, http.StatusOK, `{"surveys":[2]}`)
		})
	}
}
