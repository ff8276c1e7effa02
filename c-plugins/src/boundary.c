/* The functions of the API that take a format, and the one place from which plugins are called. */

#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>

typedef uintptr_t word;
enum level { DEBUG, NOTE, WARNING, ERROR, FATAL };
enum { LONGEST_MESSAGE = 16384 };

int TSIsDebugTagSet(const char *tag);
void ringroad_diagnose(enum level level, const char *tag, const char *text);
int ringroad_write_text_log(void *log, const char *text);

#define FORMAT(text, format)                         \
  char text[LONGEST_MESSAGE];                        \
  va_list arguments;                                 \
  va_start(arguments, format);                       \
  vsnprintf(text, sizeof text, format, arguments);   \
  va_end(arguments)

#define DIAGNOSTIC(name, level)          \
  void name(const char *format, ...) {   \
    FORMAT(text, format);                \
    ringroad_diagnose(level, "", text);  \
  }

DIAGNOSTIC(TSStatus, NOTE)
DIAGNOSTIC(TSNote, NOTE)
DIAGNOSTIC(TSWarning, WARNING)
DIAGNOSTIC(TSError, ERROR)
DIAGNOSTIC(TSAlert, FATAL)
DIAGNOSTIC(TSFatal, FATAL)
DIAGNOSTIC(TSEmergency, FATAL)

void TSDebug(const char *tag, const char *format, ...) {
  if (TSIsDebugTagSet(tag)) {
    FORMAT(text, format);
    ringroad_diagnose(DEBUG, tag, text);
  }
}

void TSDebugSpecific(int is_wanted, const char *tag, const char *format, ...) {
  if (is_wanted || TSIsDebugTagSet(tag)) {
    FORMAT(text, format);
    ringroad_diagnose(DEBUG, tag, text);
  }
}

int TSTextLogObjectWrite(void *log, const char *format, ...) {
  FORMAT(text, format);
  return ringroad_write_text_log(log, text);
}

/* This frame has no table for unwinding. The search for a C++ exception's handler therefore ends here, before any
   frame is unwound, and the C++ runtime ends the process as it does for any exception that nobody catches. */
word ringroad_call_plugin(word (*function)(word, word, word, word, word, word), const word *arguments) {
  return function(arguments[0], arguments[1], arguments[2], arguments[3], arguments[4], arguments[5]);
}
