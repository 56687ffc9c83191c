package wire

import "net/http"

// noModelCodes are the errors that say that the plan lacks a model, or that it is withdrawn.
var noModelCodes = map[int]string{
	http.StatusBadRequest: "invalid_model",
	http.StatusForbidden:  "tier_not_allowed",
	http.StatusNotFound:   "model_not_found",
}

// LacksModel reports whether the failure says that the model cannot be used with this key.
// It goes by the error's type or code alone, since a message may quote the prompt.
func (f *Failure) LacksModel() bool {
	if _, mayLack := noModelCodes[f.Status]; !mayLack {
		return false
	}
	object := f.errorObject()
	for _, code := range noModelCodes {
		if object.Get("type").Str == code || object.Get("code").Str == code {
			return true
		}
	}
	return false
}
