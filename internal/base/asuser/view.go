package asuser

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"
)

// ErrNotRegular says that a path names a FIFO, a device, a socket or a folder.
var ErrNotRegular = errors.New("not a regular file")

// A View is the file system as one user sees it, under one root folder. It is valid only
// inside the function that WithView passes it to.
type View struct{ root int }

// WithView calls f as u, under WithTimeout. Absolute paths start at root, such as
// /proc/PID/root, or at the caller's own root if that is empty.
func WithView[T any](u User, root, name string, f func(View) (T, error)) (T, error) {
	return WithTimeout(u.UID, name, func() (value T, err error) {
		v := View{root: unix.AT_FDCWD}
		if root != "" {
			if v.root, err = openRoot(root); err != nil {
				return value, &fs.PathError{Op: "open", Path: root, Err: err}
			}
			defer unix.Close(v.root)
		}
		err = u.Run(func() error {
			value, err = f(v)
			return err
		})
		return value, err
	})
}

// Info describes a file. It compares equal as long as the file is unchanged.
type Info struct {
	Dev, Ino uint64
	Size     int64
	Changed  int64 // ctime, in nanoseconds of Unix time; its owner cannot set it
	Mode     uint32
}

// IsDir reports whether the file is a folder.
func (i Info) IsDir() bool { return i.Mode&unix.S_IFMT == unix.S_IFDIR }

// IsRegular reports whether the file is an ordinary one.
func (i Info) IsRegular() bool { return i.Mode&unix.S_IFMT == unix.S_IFREG }

func infoOf(st *unix.Stat_t) Info {
	//nolint:unconvert // the types of these fields differ between systems
	return Info{Dev: uint64(st.Dev), Ino: st.Ino, Size: st.Size, Changed: st.Ctim.Nano(), Mode: uint32(st.Mode)}
}

// Stat describes a file as the calling thread sees it.
func Stat(path string) (Info, error) {
	var st unix.Stat_t
	if err := unix.Stat(path, &st); err != nil {
		return Info{}, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	return infoOf(&st), nil
}

// Stat describes the file at path, following links.
func (v View) Stat(path string) (Info, error) {
	var st unix.Stat_t
	if err := v.stat(path, &st); err != nil {
		return Info{}, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	return infoOf(&st), nil
}

// ReadFile returns the content of a regular file of at most limit bytes.
func (v View) ReadFile(path string, limit int64) ([]byte, error) {
	data, err := v.read(path, limit)
	if err != nil {
		return nil, &fs.PathError{Op: "read", Path: path, Err: err}
	}
	return data, nil
}

func (v View) read(path string, limit int64) ([]byte, error) {
	// Merely opening a device or a FIFO has effects, so look first.
	var st unix.Stat_t
	if err := v.stat(path, &st); err != nil {
		return nil, err
	}
	if !infoOf(&st).IsRegular() {
		return nil, ErrNotRegular
	}
	fd, err := v.open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	switch err := unix.Fstat(fd, &st); {
	case err != nil:
		return nil, err
	case !infoOf(&st).IsRegular():
		return nil, ErrNotRegular
	case st.Size > limit:
		return nil, fmt.Errorf("it is larger than the limit of %d KB", limit>>10)
	}
	// Files in /proc report a size of 0, so this never reads them.
	data := make([]byte, st.Size)
	for done := 0; done < len(data); {
		switch n, err := unix.Read(fd, data[done:]); {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return nil, err
		case n == 0:
			return data[:done], nil
		default:
			done += n
		}
	}
	return data, nil
}
