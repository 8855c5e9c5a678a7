// Go's net/http, with no shutdown code.
package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"time"
)

func respond(response http.ResponseWriter, request *http.Request) {
	if request.Method == http.MethodPost {
		io.Copy(io.Discard, request.Body)
		time.Sleep(50 * time.Millisecond)
	}
	fmt.Fprint(response, os.Getpid())
}

func main() {
	log.Fatal(http.ListenAndServe(os.Getenv("LISTEN"), http.HandlerFunc(respond)))
}
