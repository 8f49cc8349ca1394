//go:build soak

package divert_test

func init() { kinds, fewKinds = allKinds, allKinds }
