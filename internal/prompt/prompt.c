#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>
#include <unistd.h>

// Other C libraries give a constructor no arguments.
#if defined(__GLIBC__) || defined(__APPLE__)

// These are prompt.Command, and the defaults of package paths.
#define COMMAND "statusline"
#define SOCKET "control.sock"
#ifdef __APPLE__
#define DATA "/Library/Application Support/hmeter"
#else
#define DATA "/var/lib/hmeter"
#endif

// A frozen daemon holds up each step for this long.
static const struct timeval patience = {.tv_usec = 100 * 1000};

static const char *data_dir(int argc, char **argv)
{
	static const char joined[] = "--data-dir=";
	const char *dir = DATA;
	for (int i = 2; i < argc; i++) {
		if (strcmp(argv[i], "--data-dir") == 0 && i + 1 < argc)
			dir = argv[++i];
		else if (strncmp(argv[i], joined, strlen(joined)) == 0)
			dir = argv[i] + strlen(joined);
	}
	return dir;
}

// send_request reports whether the request is on its way. The daemon hangs up on
// other users, which must raise no signal.
static int send_request(int fd, const char *dir)
{
	static const char request[] = "GET /" COMMAND " HTTP/1.0\r\n\r\n";
	struct sockaddr_un to = {.sun_family = AF_UNIX};
#ifdef __APPLE__
	const int flags = 0, on = 1;
	if (setsockopt(fd, SOL_SOCKET, SO_NOSIGPIPE, &on, sizeof(on)) != 0)
		return 0;
#else
	const int flags = MSG_NOSIGNAL;
#endif
	return dir[0] && (size_t)snprintf(to.sun_path, sizeof(to.sun_path), "%s/" SOCKET, dir) < sizeof(to.sun_path) &&
	       setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) == 0 &&
	       setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) == 0 &&
	       connect(fd, (struct sockaddr *)&to, sizeof(to)) == 0 &&
	       send(fd, request, strlen(request), flags) == (ssize_t)strlen(request);
}

// receive_line returns the body of a good response once all of its one line is in
// text, or NULL.
static const char *receive_line(int fd, char *text, size_t room)
{
	static const char good[] = "HTTP/1.0 200 ", gap[] = "\r\n\r\n";
	size_t size = 0;
	for (ssize_t n; size + 1 < room && (n = recv(fd, text + size, room - 1 - size, 0)) > 0;) {
		size += (size_t)n;
		text[size] = '\0';
		const char *body = strstr(text, gap);
		if (body && strchr(body + strlen(gap), '\n'))
			return strncmp(text, good, strlen(good)) == 0 ? body + strlen(gap) : NULL;
	}
	return NULL;
}

__attribute__((constructor)) static void answer_prompt(int argc, char **argv)
{
	if (argc < 2 || strcmp(argv[1], COMMAND) != 0)
		return;
	int fd = socket(AF_UNIX, SOCK_STREAM, 0);
	if (fd < 0)
		return;
	char text[2048];
	const char *line = send_request(fd, data_dir(argc, argv)) ? receive_line(fd, text, sizeof(text)) : NULL;
	close(fd);
	if (line)
		_exit(write(STDOUT_FILENO, line, strlen(line)) != (ssize_t)strlen(line));
}

#endif
