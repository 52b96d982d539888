/* A PKCS#11 module that passes every call on to SoftHSM, but obeys files in $TOKEN_FAULTS before
 * a signature: "lose" closes the session once, and "stall" holds the call for as long as it is there. */

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Places in the CK_FUNCTION_LIST of PKCS#11 2.40. */
enum { CLOSE_SESSION = 13, SIGN_INIT = 42, FUNCTIONS = 68 };

typedef unsigned long number;
typedef struct {
    unsigned char version[2];
    void *call[FUNCTIONS];
} function_list;

static function_list *real, own;

static const char *fault(const char *name) {
    static char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("TOKEN_FAULTS"), name);
    return path;
}

static number sign_init(number session, void *mechanism, number key) {
    if (unlink(fault("lose")) == 0)
        ((number (*)(number))real->call[CLOSE_SESSION])(session);
    if (access(fault("stall"), F_OK) == 0)
        fclose(fopen(fault("stalled"), "w"));
    while (access(fault("stall"), F_OK) == 0)
        usleep(10000);
    return ((number (*)(number, void *, number))real->call[SIGN_INIT])(session, mechanism, key);
}

number C_GetFunctionList(function_list **list) {
    void *entry = dlsym(dlopen(SOFTHSM, RTLD_NOW), "C_GetFunctionList");
    number status = ((number (*)(function_list **))entry)(&real);
    own = *real;
    own.call[SIGN_INIT] = (void *)sign_init;
    *list = &own;
    return status;
}
