// Command go-openai makes one streamed call with OpenAI's SDK, and no retry.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/openai/openai-go/v3"
	"github.com/openai/openai-go/v3/option"
)

func main() {
	chat := openai.NewChatCompletionService(append(openai.DefaultClientOptions(), option.WithMaxRetries(0))...)
	stream := chat.NewStreaming(context.Background(), openai.ChatCompletionNewParams{
		Model:         "gpt-5",
		Messages:      []openai.ChatCompletionMessageParamUnion{openai.UserMessage("Say hello.")},
		StreamOptions: openai.ChatCompletionStreamOptionsParam{IncludeUsage: openai.Bool(true)},
	})
	for stream.Next() {
		for _, choice := range stream.Current().Choices {
			fmt.Print(choice.Delta.Content)
		}
	}
	if err := stream.Err(); err != nil {
		log.Fatal(err)
	}
}
