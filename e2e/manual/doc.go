// Package manual tests the project's Markdown: that its links lead somewhere,
// and that each guide works when it is followed to the letter.
package manual
